"""Files and frames to typed columns. Nothing here knows of features."""
