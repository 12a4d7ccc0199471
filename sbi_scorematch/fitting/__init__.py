"""A fit, stage by stage: plan, locate, learn, centre, solve."""
