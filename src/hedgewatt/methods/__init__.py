"""The methods that a user chooses from. Each turns a Program into a Plan, whatever model it was compiled from."""
