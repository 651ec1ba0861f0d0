"""What users do with a model: transcribe, align, stream, adapt and export."""
