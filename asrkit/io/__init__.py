"""Reading text and audio as people save them, and writing files safely."""
