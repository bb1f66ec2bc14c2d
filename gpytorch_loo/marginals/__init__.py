"""Non-Gaussian marginals of f (Cseke and Heskes 2011; Vehtari et al. 2016, section 2.5)."""
