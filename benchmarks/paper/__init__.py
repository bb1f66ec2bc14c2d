"""The results of Vehtari et al. (2016), computed again through the public interface."""
