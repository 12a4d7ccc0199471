"""The paper's score network, its losses, its training and its debiasing."""
