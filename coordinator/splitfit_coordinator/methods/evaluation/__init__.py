"""`splitfit evaluate`: a saved model's scores on the pooled rows."""
