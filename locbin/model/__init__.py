"""What training yields and the runtime reads. Private."""
