"""From gravity terms and observables to wages, productivity, amenities and access."""
