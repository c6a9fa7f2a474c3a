"""Pictures of shields and runs. Nothing else imports matplotlib."""
