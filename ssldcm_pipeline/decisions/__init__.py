"""What a model answers: willingness to pay, shares, what-ifs and elasticities."""
