"""The engines that carry out the label tables."""
