"""Routes, schemas, authentication, and errors as HTTP."""
