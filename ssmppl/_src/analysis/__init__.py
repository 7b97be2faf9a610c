"""Facts proved from the graph. Nothing here evaluates the model at trial points."""
