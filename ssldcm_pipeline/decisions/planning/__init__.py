"""From a log up to today to tomorrow's price for each product."""
