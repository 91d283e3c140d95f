"""What is made of the past and the present for people to read: statements, the audit and stress tests."""
