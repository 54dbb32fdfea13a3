"""stackscore: the registry of a stacked clinical risk score. Only `app.main:create_app` is public."""
