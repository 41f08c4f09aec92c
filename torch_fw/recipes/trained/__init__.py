"""What a run leaves behind: its model, loaded, exported or asked to predict."""
