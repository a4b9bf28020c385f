"""`jlann bench`: speed at equal recall, beside other libraries."""
