"""What one client may ask of the server."""

MESSAGE_BYTES = 1 << 20  # of audio, or of text
GRAMMAR_CHARACTERS = 1 << 18  # of a whole config
GRAMMAR_SECONDS = 20  # to compile one
UPLOAD_BYTES = 100 << 20
UPLOAD_SECONDS = 900  # to transcribe one
MEMORY_BYTES = 2 << 30  # that a client's process may add
ALTERNATIVES = 20
REQUEST_SECONDS = 10  # from connecting until the headers have come
FAREWELL_SECONDS = 5  # for a client to take its last reply
