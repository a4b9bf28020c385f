"""Cells, codes, stored originals, ids, search plans and calibration. Internal."""
