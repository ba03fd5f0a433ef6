"""What is asked for: study and model files, plug-ins, seeds and identities."""
