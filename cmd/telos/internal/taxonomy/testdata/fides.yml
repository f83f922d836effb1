data_use:
- fides_key: fleet
  name: Fleet
  description: Running cars,
    vans and bikes
  parent_key: null
- fides_key: fleet.repair
  name: Repairs
  parent_key: fleet
- fides_key: fleet.repair.tyres
  description: Changing tyres
  parent_key: fleet.repair
