"""The risk desk: its pages and controls, uploads, logins and the second factor."""
