"""Why a captured request was refused. Nothing on the request path imports this."""
