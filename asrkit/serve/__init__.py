"""A recognizer as a service, which speaks the WebSocket protocol of vosk-server."""
