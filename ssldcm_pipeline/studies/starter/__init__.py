"""`ssldcm init`: a first study file for a data file."""
