import json

from django.http import JsonResponse
from django.urls import path
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_POST

from sigguard import get_caller


@csrf_exempt  # a partner has a signature, and no CSRF token
@require_POST
def create_order(request):
    order = json.loads(request.body)
    return JsonResponse({"partner": get_caller(request).key_id, "amount": order.get("amount")})


urlpatterns = [path("orders", create_order)]
