"""From bytes to checked points or a checked matrix; one file a format."""
