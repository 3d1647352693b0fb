"""Each framework's own idiom. These find a view's marks and carry out the gate's answer.

They hold no policy. Each module imports its framework, and nothing imports them but their users.
"""
