"""An analyst's, an operator's and an embedded agent's way to a coordinator."""
