"""Networks on Fashion-MNIST: accuracy on unlike sites, with privacy, and on a fleet."""
