"""The modelling front end, built on linopy, and its compiler to a sparse Program."""
