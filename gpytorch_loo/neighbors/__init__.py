"""Cross-validation of many rows under a dense kernel, from each row's neighbours."""
