"""Other people's image files, turned into a folder that training reads."""
