"""The public methods that match or fit the response. One file for each."""
