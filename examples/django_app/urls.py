import json

from django.http import JsonResponse
from django.urls import path
from django.views.decorators.http import require_POST

from sigguard import get_caller
from sigguard.integrations.django import signature_required


@signature_required()
@require_POST
def create_order(request):
    order = json.loads(request.body)
    return JsonResponse({"partner": get_caller(request).key_id, "amount": order.get("amount")})


urlpatterns = [path("orders", create_order)]
