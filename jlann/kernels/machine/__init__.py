"""Compiling, structs, lanes and special instructions."""
