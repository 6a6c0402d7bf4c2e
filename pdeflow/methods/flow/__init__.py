"""The continuous analogue of descent methods, by Boiger, Fiedler, Hasenauer and Kaltenbacher."""
