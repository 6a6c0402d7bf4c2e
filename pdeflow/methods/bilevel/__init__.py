"""The bi-level method of Prabhu, Rangarajan and Kothare."""
