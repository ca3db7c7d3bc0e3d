"""What is known about the future: the kinds that users declare, the laws they become, and sampling."""
