"""The log likelihoods, their penalties, their maxima and their sandwiches."""
