"""toulbar2's cfn format."""
