-- Does nothing. It has the flags of the check, so Redis refuses it whenever it would refuse an order.

return function() return 'OK' end
