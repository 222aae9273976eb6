"""Files as tables, of which only the columns in use are read."""
