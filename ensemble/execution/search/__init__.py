"""Running the search of the prior, in rounds that the workers share."""
