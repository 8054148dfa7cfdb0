"""The log-posterior, the search for its maxima, and the error bars."""
