-- Only the marker is checked.
return reply('.')
