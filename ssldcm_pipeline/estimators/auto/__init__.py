"""Auto: the trial of methods, and the member that only it uses."""
