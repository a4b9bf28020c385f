"""Users' files of vectors and ids."""
