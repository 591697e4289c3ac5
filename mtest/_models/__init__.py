"""Other packages' fitted models, read without importing those packages."""
