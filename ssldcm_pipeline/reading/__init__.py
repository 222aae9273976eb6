"""Users' files, however they were saved: one reader, from any format to typed rows."""
