"""Where in time a model or a term changes abruptly or fast."""
