"""The score network, its losses, its training and its debiasing."""
