"""What every estimator's fit is made of."""
