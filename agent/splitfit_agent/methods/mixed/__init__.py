"""The site's half of a random intercept for groups that lie within sites."""
