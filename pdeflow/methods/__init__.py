"""Methods: how to get from one start to a minimum."""
