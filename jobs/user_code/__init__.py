"""Finding, freezing and loading the function that a user gives as a study."""
