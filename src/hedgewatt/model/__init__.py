"""The model that users write on linopy, and the sparse Program that it compiles to."""
