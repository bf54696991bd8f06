"""Maps and accumulated sources on the device. Nothing here knows any physics."""
